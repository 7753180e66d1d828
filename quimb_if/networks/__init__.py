"""The dense view of the slices, as one quimb network: building, ordering, contracting, drawing."""
