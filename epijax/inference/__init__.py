"""Problems, observations, fitting, sampling and stored results."""
