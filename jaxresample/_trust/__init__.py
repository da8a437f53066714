"""How far to trust a result: the spread of several runs, and what went wrong in one."""
