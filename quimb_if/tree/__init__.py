"""A state as a tree of quimb tensors, with local operators on its named legs. It has no physics."""
