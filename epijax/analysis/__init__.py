"""What a model and its fits imply: R0, equilibria, identifiability, sensitivity, control and scores."""
