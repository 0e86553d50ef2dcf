"""What to write instead, for the errors that ordinary Python meets on a batch."""

import re

_REMEDIES = {
    r"one element tensors|converted to (Python )?[Ss]calar": (
        "Each argument is a batch, with a row for each episode, so a column is not one number. "
        "Use torch.sin for math.sin and so on, and join columns in a list, not by torch.tensor."
    ),
    r"Boolean value of Tensor|truth value of an array": (
        "Each argument is a batch, so a test on a column has many answers. Use "
        "torch.where(test, a, b) for `if`, torch.maximum or clamp for max and min, and & and | "
        "for `and` and `or`."
    ),
    r"ndarray.*Tensor|Tensor.*ndarray|not implemented for NumPy arrays|must be .*not numpy": (
        "A NumPy array cannot stand on the left of a tensor, or in a torch function. "
        "Wrap it in torch.as_tensor(...)."
    ),
    r"too many values to unpack": (
        "Each argument is a batch, with a row for each episode. Unpack its columns: `a, b = x.T`."
    ),
}


def remedy(error: Exception) -> str:
    """A sentence to follow the error's own, or nothing."""
    found = (it for words, it in _REMEDIES.items() if re.search(words, str(error), re.DOTALL))
    return next((f". {it}" for it in found), "")
