//! From a user's needs to a shape and its bill.
