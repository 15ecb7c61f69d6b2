"""From files to `Trials`. Nothing here needs torch."""
