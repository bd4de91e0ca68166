"""From a jaxpr to the text of a C++ function."""
