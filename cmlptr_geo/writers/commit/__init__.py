"""How an output takes its name: the lock, the journal and the final rename."""
