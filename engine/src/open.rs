//! Creating a store, and opening its header.

use std::time::SystemTime;

use cloak_protocol::{Address, Header, HeaderError, MasterKey, Shape};
use cloak_storage::{Creation, ErrorKind, ObjectName, Read, Store, StoreError};
use rand::CryptoRng;
use rand_chacha::ChaCha20Rng;

/// Why a store cannot be created or opened. Nothing in it has been changed.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// `init` found a store, or what is left of one.
    #[error("a store exists there already; serve it, or choose another --store")]
    AlreadyExists,
    /// There is no header.
    #[error("there is no store there (no `header` object); check --store, or run `cloak init`")]
    NoStore,
    /// The header does not open.
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// The storage server failed, or lacks a feature.
    #[error(transparent)]
    Storage(#[from] StoreError),
    /// A setting is past its limit.
    #[error("{0}")]
    Settings(String),
    /// The witness cannot be used.
    #[error("{0}")]
    Witness(String),
    /// The system refused a thread.
    #[error("cannot start the engine's threads: {0}")]
    Threads(std::io::Error),
}

/// Creates an empty store: its header and record 0. It never overwrites one.
pub async fn init(store: &dyn Store, key: &MasterKey, shape: &Shape) -> Result<(), OpenError> {
    init_with(
        store,
        key,
        shape,
        SystemTime::now(),
        &mut rand::make_rng::<ChaCha20Rng>(),
    )
    .await
}

pub(crate) async fn init_with(
    store: &dyn Store,
    key: &MasterKey,
    shape: &Shape,
    now: SystemTime,
    rng: &mut (impl CryptoRng + Send),
) -> Result<(), OpenError> {
    let header = create_header(store, key, shape, rng).await?;
    let first = header.first_record(now, rng).seal().bytes;
    let created = create(store, Address::Record(0), first).await;
    if let Err(OpenError::Storage(_)) = created {
        // Half a store would refuse the next attempt. The record may have landed unacknowledged.
        store
            .delete(&[Address::Record(0), Address::Header].map(object_name))
            .await;
    }
    created
}

/// Writes the header of a new store, where there is no trace of an old one.
pub(crate) async fn create_header(
    store: &dyn Store,
    key: &MasterKey,
    shape: &Shape,
    rng: &mut (impl CryptoRng + Send),
) -> Result<Header, OpenError> {
    let has_header = match get(store, Address::Header).await {
        Err(error) if error.kind() == ErrorKind::NotFound => false,
        found => found.map(|_| true)?,
    };
    // A log without a header is a damaged store, which its owner may yet restore.
    if has_header
        || !cloak_storage::list_all(store, Address::LOG, None)
            .await?
            .is_empty()
    {
        return Err(OpenError::AlreadyExists);
    }
    cloak_storage::probe_conditional_put(store).await?;
    let header = Header::generate(shape.clone(), rng);
    create(store, Address::Header, header.seal(key, rng)).await?;
    Ok(header)
}

pub(crate) async fn read_header(store: &dyn Store, key: &MasterKey) -> Result<Header, OpenError> {
    match get(store, Address::Header).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(OpenError::NoStore),
        bytes => Ok(Header::open(&bytes?, key)?),
    }
}

pub(crate) fn object_name(address: Address) -> ObjectName {
    ObjectName::new(&address.ascii()).expect("an address is short and plain")
}

/// Reads one whole object.
pub(crate) async fn get(
    store: &dyn Store,
    address: Address,
) -> Result<bytes::BytesMut, StoreError> {
    let mut replies = store
        .get(&[Read {
            name: object_name(address),
            range: None,
        }])
        .await;
    replies.pop().expect("a store answers every read")
}

/// Creates an object, and tells whether the one that is there now is ours.
pub(crate) async fn claim(
    store: &dyn Store,
    address: Address,
    bytes: bytes::Bytes,
) -> Result<bool, StoreError> {
    match store
        .put_if_absent(object_name(address), bytes.clone())
        .await?
    {
        Creation::Created => Ok(true),
        // An earlier attempt of ours may have landed without its reply.
        Creation::Exists => Ok(get(store, address).await? == bytes),
    }
}

async fn create(store: &dyn Store, address: Address, bytes: bytes::Bytes) -> Result<(), OpenError> {
    if claim(store, address, bytes).await? {
        Ok(())
    } else {
        Err(OpenError::AlreadyExists)
    }
}
