"""The mathematics on tensors: posterior, rationality, selection, pessimism."""
