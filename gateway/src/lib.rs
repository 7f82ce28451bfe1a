//! Cloak's REST and S3 front ends.
