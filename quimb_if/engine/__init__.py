"""The boundary state: quimb absorbs slices into it, cuts it, and reads it."""
