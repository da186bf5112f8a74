//! Keeps a snapshot's state in a file, so that it need never be whole in memory.
//!
//! Tasks, effects, records and checkpoints then hold a short [`Reference`] in place of the state.
//! The file is a run of pieces, each after its length and its checksum.

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64_with_seed};

use crate::codec::{decode, encode};

/// No number in postcard begins like this, so no state does.
const REFERENCE_MARK: [u8; 10] = [0xff; 10];
const PIECE_HEADER: usize = 8 + 8;

/// Numbered files, which a runtime lends to its protocol and its executor.
///
/// A call that fails is remembered, and the runtime must then stop before it writes to its log.
pub trait StateFiles: Send + Sync {
    /// Makes an empty file.
    fn create(&self) -> u64;

    fn append(&self, file: u64, bytes: &[u8]);

    fn read(&self, file: u64, offset: u64, length: usize) -> Option<Bytes>;

    /// Says that a record or a checkpoint is about to name the file. It must be synced before that
    /// is, and stay for as long as that does.
    fn keep(&self, file: u64);

    /// Removes the file, unless it is kept.
    fn release(&self, file: u64);

    /// Fails as a read would.
    fn report_damage(&self, file: u64, offset: u64);

    /// How large the next piece should be, or `None` while the disk is behind.
    fn room(&self) -> Option<usize>;
}

/// Stands for the state in a file.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub file: u64,
    pub size: usize,
    pub checksum: u64,
}

impl Reference {
    /// `None` for a state that is all there.
    pub fn of(state: &[u8]) -> Option<Self> {
        decode(state.strip_prefix(&REFERENCE_MARK)?).ok()
    }

    pub fn pieces(self, files: &dyn StateFiles) -> impl Iterator<Item = io::Result<Bytes>> {
        let mut offset = 0;
        std::iter::from_fn(move || {
            let piece = (offset < self.size).then(|| self.piece_at(offset, files))?;
            let Some(piece) = piece else {
                files.report_damage(self.file, offset as u64);
                offset = self.size;
                return Some(Err(io::Error::other("a state file is damaged")));
            };
            offset += PIECE_HEADER + piece.len();
            Some(Ok(piece))
        })
    }

    fn piece_at(self, offset: usize, files: &dyn StateFiles) -> Option<Bytes> {
        let mut header = files.read(self.file, offset as u64, PIECE_HEADER)?;
        let (length, checksum) = (header.get_u64_le() as usize, header.get_u64_le());
        let start = offset + PIECE_HEADER;
        self.size.checked_sub(start)?.checked_sub(length)?;
        let piece = files.read(self.file, start as u64, length)?;
        (xxh3_64_with_seed(&piece, offset as u64) == checksum).then_some(piece)
    }
}

/// The size of a state, wherever it is.
pub(crate) fn state_size(state: &[u8]) -> usize {
    Reference::of(state).map_or(state.len(), |reference| reference.size)
}

/// A file that is being written. Dropping it releases the file.
pub(crate) struct StateWriter {
    files: Arc<dyn StateFiles>,
    pub file: u64,
    pub size: usize,
    checksum: Box<Xxh3Default>,
    reference: Bytes,
}

impl StateWriter {
    pub fn new(files: &Arc<dyn StateFiles>) -> Self {
        Self {
            files: files.clone(),
            file: files.create(),
            size: 0,
            checksum: Box::default(),
            reference: Bytes::new(),
        }
    }

    pub fn add_piece(&mut self, piece: &[u8]) {
        let checksum = xxh3_64_with_seed(piece, self.size as u64);
        let header = [piece.len() as u64, checksum].map(u64::to_le_bytes);
        self.append(header.as_flattened());
        self.append(piece);
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.files.append(self.file, bytes);
        self.checksum.update(bytes);
        self.size += bytes.len();
    }

    pub fn checksum(&self) -> u64 {
        self.checksum.digest()
    }

    /// The encoded reference. The file stays until the last clone of these bytes is dropped.
    pub fn finish(mut self) -> Bytes {
        let reference = Reference {
            file: self.file,
            size: self.size,
            checksum: self.checksum(),
        };
        self.reference = encode(&(REFERENCE_MARK, reference));
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for StateWriter {
    fn as_ref(&self) -> &[u8] {
        &self.reference
    }
}

impl Drop for StateWriter {
    fn drop(&mut self) {
        self.files.release(self.file);
    }
}
