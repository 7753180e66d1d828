"""The `Bath` interface, and a folder for each kind of bath that implements it."""
