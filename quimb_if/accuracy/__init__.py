"""The error control: a `Study` refines the runs of any problem along its axes."""
