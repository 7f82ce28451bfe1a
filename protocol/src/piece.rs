//! A piece: the B slots uploaded in one tick, under a key and names of their own.

use std::sync::Arc;

use aes_gcm::aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes_gcm::aes::{self, Aes128};
use bytes::{Bytes, BytesMut};
use smallvec::SmallVec;

use crate::cipher::{Cipher, TAG_LEN};
use crate::keys::{Purpose, Salt};
use crate::{Address, Damage, FORMAT_VERSION, Header, Shape};

/// The keys of one piece.
pub(crate) struct Piece {
    pub(crate) tick: u64,
    cipher: Cipher,
    /// An object's name is its index under this permutation, so names never collide.
    names: Aes128,
}

impl Piece {
    pub(crate) fn new(header: &Header, tick: u64, salt: Salt) -> Self {
        let derived = header.key.derive::<48>(Purpose::Piece, tick, &salt);
        let key = derived.first_chunk().expect("two keys were derived");
        let names: &[u8; 16] = derived.last_chunk().expect("two keys were derived");
        Self {
            tick,
            cipher: Cipher::new(key),
            names: Aes128::new(names.into()),
        }
    }

    /// The names of some of its objects, by their indexes. Many at once cost little more than one.
    pub(crate) fn names(
        &self,
        objects: impl Iterator<Item = u32>,
    ) -> impl Iterator<Item = [u8; 16]> {
        let index = |object| aes::Block::from(u128::from(object).to_le_bytes());
        let mut names: SmallVec<[_; 8]> = objects.map(index).collect();
        self.names.encrypt_blocks(&mut names);
        names.into_iter().map(Into::into)
    }

    /// All its objects in address order, each with its index.
    pub(crate) fn objects(&self, shape: &Shape) -> Vec<(Address, u32)> {
        let indexes = 0..shape.objects_per_piece();
        let names = self.names(indexes.clone()).map(u128::from_be_bytes);
        let mut names: Vec<_> = names.zip(indexes).collect();
        names.sort_unstable_by_key(|&(name, _)| name);
        let address = |name: u128| Address::Data(self.tick, name.to_be_bytes());
        names
            .into_iter()
            .map(|(name, index)| (address(name), index))
            .collect()
    }

    /// Which of this piece's objects has `name`, if any.
    pub(crate) fn object_named(&self, shape: &Shape, name: [u8; 16]) -> Option<u32> {
        let mut index = name.into();
        self.names.decrypt_block(&mut index);
        let index = u32::try_from(u128::from_le_bytes(index.into())).ok()?;
        (index < shape.objects_per_piece()).then_some(index)
    }

    /// Verifies one slot of the object at `address`, and gives its block, padded.
    pub(crate) fn open(
        &self,
        shape: &Shape,
        slot: u32,
        address: Address,
        mut sealed: BytesMut,
    ) -> Result<Bytes, Damage> {
        if sealed.len() != shape.slot_bytes() {
            return Err(Damage::WrongLength(address));
        }
        let (version, rest) = sealed.split_at_mut(1);
        self.cipher
            .open(slot, version, rest)
            .map_err(|_| Damage::Forged(address))?;
        sealed.truncate(sealed.len() - TAG_LEN);
        let mut block = sealed.freeze();
        bytes::Buf::advance(&mut block, 1);
        Ok(block)
    }
}

/// A piece before sealing. Sealing needs no access to the [`Machine`](crate::Machine).
pub struct PieceDraft {
    pub(crate) shape: Shape,
    pub(crate) piece: Arc<Piece>,
    /// One block a slot; a free slot's is empty.
    pub(crate) blocks: Vec<Bytes>,
}

impl PieceDraft {
    /// The objects to upload, in address order. Free slots are padded and sealed like the rest.
    pub fn seal(self) -> Vec<(Address, Bytes)> {
        let slot_bytes = self.shape.slot_bytes();
        let objects = self.piece.objects(&self.shape);
        let slots_of = |object| self.shape.slots_of(object);
        // In the order in which it will be sent.
        let mut buffer = Vec::with_capacity(self.blocks.len() * slot_bytes);
        for slot in objects.iter().flat_map(|&(_, object)| slots_of(object)) {
            let start = buffer.len();
            buffer.push(FORMAT_VERSION);
            buffer.extend_from_slice(&self.blocks[slot]);
            buffer.resize(start + slot_bytes, 0);
            self.piece
                .cipher
                .seal(slot as u32, &[FORMAT_VERSION], &mut buffer[start + 1..]);
        }
        let mut rest = Bytes::from(buffer);
        let cut = |(address, object)| (address, rest.split_to(slots_of(object).len() * slot_bytes));
        objects.into_iter().map(cut).collect()
    }
}
