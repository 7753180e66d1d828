"""Influence functionals as quimb matrix product states, and the bath that a user gives as one."""
