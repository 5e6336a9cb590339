"""What every layer may use: errors, notes, settings and the compiler."""
