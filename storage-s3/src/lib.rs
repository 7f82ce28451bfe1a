//! Cloak's store on Amazon S3 and compatible servers.
