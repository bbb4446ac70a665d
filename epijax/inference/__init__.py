"""`fit`, `sample`, their diagnostics and stored results."""
