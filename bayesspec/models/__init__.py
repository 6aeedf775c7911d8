"""One file a model, which wires the other layers together."""
