"""The mathematics of EPI, as pure functions of tensors. Private."""
