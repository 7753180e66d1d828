"""How this package talks to quimb and symmray. Knows no physics."""
