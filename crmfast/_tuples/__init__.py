"""`Each`: many small constraints, which copy only their own variables."""
