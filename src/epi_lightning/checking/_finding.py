"""What `check` reports."""

Finding = tuple[str, str, str]  # "ok", "warning" or "error"; the topic; the explanation
