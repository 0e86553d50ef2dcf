"""One class for each kind of picture. `System.drawing` names the kind. Private."""
