//! Cloak's schedule, catalog, log records, sealing and recovery, free of I/O.
