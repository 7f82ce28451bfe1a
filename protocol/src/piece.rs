//! A piece: the B slots uploaded in one tick, under a key and names of their own.

use std::ops::Range;
use std::sync::Arc;

use aes_gcm::aes::Aes128;
use aes_gcm::aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use bytes::{Bytes, BytesMut};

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

    /// The address of the piece's `object`-th object.
    pub(crate) fn address(&self, object: u32) -> Address {
        let mut name = u128::from(object).to_le_bytes().into();
        self.names.encrypt_block(&mut name);
        Address::Data(self.tick, name.into())
    }

    /// Which of this piece's objects has `name`, if any.
    pub(crate) fn object_named(&self, shape: &Shape, name: [u8; 16]) -> Option<u32> {
        let mut index = name.into();
        self.names.decrypt_block(&mut index);
        let index = u32::try_from(u128::from_le_bytes(index.into())).ok()?;
        (index < shape.objects_per_piece()).then_some(index)
    }

    /// The object that holds `slot`, and the slot's bytes in it.
    pub(crate) fn locate(&self, shape: &Shape, slot: u32) -> (Address, Range<u64>) {
        let per_object = shape.spec().slots_per_object;
        let start = u64::from(slot % per_object) * shape.slot_bytes() as u64;
        (
            self.address(slot / per_object),
            start..start + shape.slot_bytes() as u64,
        )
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
        let mut buffer = Vec::with_capacity(self.blocks.len() * slot_bytes);
        for (slot, block) in (0..).zip(&self.blocks) {
            let start = buffer.len();
            buffer.push(FORMAT_VERSION);
            buffer.extend_from_slice(block);
            buffer.resize(start + slot_bytes, 0);
            self.piece
                .cipher
                .seal(slot, &[FORMAT_VERSION], &mut buffer[start + 1..]);
        }
        let mut rest = Bytes::from(buffer);
        let object_bytes = self.shape.spec().slots_per_object as usize * slot_bytes;
        let mut objects: Vec<_> = (0..self.shape.objects_per_piece())
            .map(|object| {
                (
                    self.piece.address(object),
                    rest.split_to(object_bytes.min(rest.len())),
                )
            })
            .collect();
        objects.sort_unstable_by_key(|(address, _)| *address);
        objects
    }
}
