//! The auditor against a model gateway: honest logs pass, and planted leaks fail.

mod compare;
mod honest;
mod inputs;
mod leaks;
mod synthetic;
