"""The compiled reference firmware under simavr, turning modelled wheels."""
