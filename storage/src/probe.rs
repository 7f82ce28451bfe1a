//! The start-up test of the one feature that a server may lack without saying so.

use bytes::Bytes;

use crate::{Creation, ErrorKind, ObjectName, Store, StoreError};

/// Refuses a store on which [`Store::put_if_absent`] overwrites.
///
/// The object `probe` stays behind: were it deleted, two gateways that start together could each
/// create it twice and blame a sound server.
pub async fn probe_conditional_put(store: &dyn Store) -> Result<(), StoreError> {
    let name = ObjectName::new("probe").expect("a valid name");
    let bytes = Bytes::from_static(b"cloak probe 1\n");
    for _ in 0..2 {
        if store.put_if_absent(name, bytes.clone()).await? == Creation::Exists {
            return Ok(());
        }
    }
    // The refusal matters more than a probe that could not be removed.
    store.delete(&[name]).await;
    Err(StoreError::new(
        ErrorKind::Refused,
        "the storage server ignores `If-None-Match: *` on PUT (Garage does), so two gateways \
         could overwrite each other's log; use one that honours it, such as Amazon S3 or MinIO",
    ))
}
