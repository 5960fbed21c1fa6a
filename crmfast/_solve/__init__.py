"""The entry points: each makes a plan and runs it."""
