"""The influence functional of a bath of bosons: the modes of a lead, in another Fock space."""
