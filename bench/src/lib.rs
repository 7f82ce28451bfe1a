//! Cloak's load generator, unsafe baseline and reports.
