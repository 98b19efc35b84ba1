-- KEYS: signals. ARGV: which waiters.
signal(KEYS[1], 'wake', ARGV[1])
