"""From a variational state to a batch of samples and local energies."""
