"""From a solved system to uncertainty: bootstrap, diagnostics and confidence sets."""
