"""What calls the runner many times: sweeps, the search, the reproduction."""
