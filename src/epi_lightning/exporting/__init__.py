"""The `export` verb: a policy as C, `.pt2` or ONNX. Private."""
