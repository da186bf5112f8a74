//! The format of a log file, and of the checkpoint file.
//!
//! The file is a header, then one group for each sync, then zeros. A group is the length of its
//! body, the body's CRC-32, a CRC-32 of those two and of the group's place in this very file, and
//! the body: records, each after its length. Numbers are little-endian.
//!
//! A group is written only once all earlier ones are synced. So a bad group can be a torn write
//! only if no good header follows it.

use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};

use crate::disk::{damaged, failed};
use crate::log::{LOG, Place};
use crate::{Disk, DiskError, File, MemoryDisk};

const MAGIC: &[u8; 8] = b"RACS-LOG";
pub const FILE_HEADER: usize = 8 + 8 + 4;
const GROUP_HEADER: usize = 8 + 4 + 4;
const READ_AHEAD: u64 = 1 << 20;

/// What a log holds.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents {
    pub salt: u64,
    pub records: Vec<Bytes>,
    /// Where the last good group ends.
    pub end: usize,
    /// Whether anything but zeros follows it.
    pub torn: bool,
}

/// The offset of bytes that were synced and have changed since.
#[derive(Debug, PartialEq, Eq)]
pub struct Damage(pub usize);

/// The random `salt` keeps a user's value, or a block of an older log, from passing as a group.
pub fn put_file_header(out: &mut Vec<u8>, salt: u64) {
    let start = out.len();
    out.put_slice(MAGIC);
    out.put_u64_le(salt);
    out.put_u32_le(crc32fast::hash(&out[start..]));
}

/// Appends to `out` a group that will be written at `offset` in the file.
pub fn put_group(out: &mut Vec<u8>, salt: u64, offset: u64, records: &[Bytes]) {
    let start = out.len();
    out.put_bytes(0, GROUP_HEADER);
    for record in records {
        out.put_u64_le(record.len() as u64);
        out.put_slice(record);
    }
    let (mut header, body) = out[start..].split_at_mut(GROUP_HEADER);
    let (length, checksum) = (body.len() as u64, crc32fast::hash(body));
    header.put_u64_le(length);
    header.put_u32_le(checksum);
    header.put_u32_le(seal(salt, offset, length, checksum));
}

/// Reads a whole log file by itself, so a log that has lost its end passes for a torn one.
pub fn parse(file: &Bytes) -> Result<Contents, Damage> {
    let disk = MemoryDisk::default();
    let copied = disk.create(LOG).and_then(|copy| copy.write_at(file, 0));
    let log = copied.ok().and_then(|()| Reader::open(&disk, LOG).ok());
    let (mut log, mut records) = (log.ok_or(Damage(0))?, Vec::new());
    let mut read = || {
        while let Some(group) = log.next_group()? {
            records.extend(group);
        }
        log.check_tail()
    };
    let (torn, Place { salt, end }) = (read(), log.place);
    Ok(Contents {
        salt,
        records,
        end: end as usize,
        torn: torn.map_err(|_| Damage(end as usize))?,
    })
}

/// Reads a file group by group.
pub(crate) struct Reader {
    pub file: Arc<dyn File>,
    /// Where the last good group ends, and where it starts.
    pub place: Place,
    pub last_group: u64,
    name: String,
    size: u64,
    /// Some of the file, and its offset.
    buffer: (Bytes, u64),
}

impl Reader {
    pub fn open(disk: &dyn Disk, name: &str) -> Result<Self, DiskError> {
        let file = disk.open(name).map_err(failed("open", name))?;
        let mut reader = Self {
            size: file.size().map_err(failed("read", name))?,
            file,
            place: Place { salt: 0, end: 0 },
            last_group: 0,
            name: name.into(),
            buffer: Default::default(),
        };
        let header = reader.read(0, FILE_HEADER as u64)?.unwrap_or_default();
        let salt = file_salt(&header).ok_or_else(|| reader.bad_group())?;
        let end = FILE_HEADER as u64;
        reader.place = Place { salt, end };
        Ok(reader)
    }

    /// `None` past the end of the file.
    pub fn read(&mut self, offset: u64, length: u64) -> Result<Option<Bytes>, DiskError> {
        let (buffer, start) = &mut self.buffer;
        if offset + length > self.size {
            return Ok(None);
        } else if offset < *start || offset + length > *start + buffer.len() as u64 {
            let mut bytes = vec![0; length.max(READ_AHEAD).min(self.size - offset) as usize];
            (self.file.read_at(&mut bytes, offset)).map_err(failed("read", &self.name))?;
            (*buffer, *start) = (bytes.into(), offset);
        }
        let from = (offset - *start) as usize;
        Ok(Some(buffer.slice(from..from + length as usize)))
    }

    /// The records of the next group, unless that is bad or missing.
    pub fn next_group(&mut self) -> Result<Option<Vec<Bytes>>, DiskError> {
        let Place { salt, end: start } = self.place;
        let header = self.read(start, GROUP_HEADER as u64)?.unwrap_or_default();
        let Some((length, checksum)) = group_header(&header, salt, start) else {
            return Ok(None);
        };
        let body = self.read(start + GROUP_HEADER as u64, length)?;
        let Some(mut body) = body.filter(|body| crc32fast::hash(body) == checksum) else {
            return Ok(None);
        };
        let mut records = Vec::new();
        while !body.is_empty() {
            let length = body.try_get_u64_le().ok();
            let length = length.filter(|length| *length <= body.len() as u64);
            records.push(body.split_to(length.ok_or_else(|| self.bad_group())? as usize));
        }
        (self.last_group, self.place.end) = (start, start + GROUP_HEADER as u64 + length);
        Ok(Some(records))
    }

    /// Once there is no next group: whether a torn write follows, or only zeros.
    pub fn check_tail(&mut self) -> Result<bool, DiskError> {
        let Place { salt, end } = self.place;
        let tail = self.read(end, self.size - end)?.unwrap_or_default();
        let last_written = tail.iter().rposition(|&byte| byte != 0);
        let is_header = |at: usize| group_header(&tail[at..], salt, end + at as u64).is_some();
        // The first group was synced before the file got its name, so it cannot be torn.
        match self.last_group == 0 || (1..=last_written.unwrap_or(0)).any(is_header) {
            true => Err(self.bad_group()),
            false => Ok(last_written.is_some()),
        }
    }

    pub fn bad_group(&self) -> DiskError {
        damaged(
            &self.name,
            format!("it reads only up to byte {}", self.place.end),
        )
    }
}

fn file_salt(file: &[u8]) -> Option<u64> {
    let salt = file.strip_prefix(MAGIC)?.try_get_u64_le().ok()?;
    let mut expected = Vec::new();
    put_file_header(&mut expected, salt);
    file.starts_with(&expected).then_some(salt)
}

fn group_header(bytes: &[u8], salt: u64, offset: u64) -> Option<(u64, u32)> {
    let mut header = bytes.get(..GROUP_HEADER)?;
    let (length, checksum) = (header.get_u64_le(), header.get_u32_le());
    // No group reaches a terabyte. This spares most offsets of a scan their checksum.
    let plausible = length < 1 << 40;
    (plausible && header.get_u32_le() == seal(salt, offset, length, checksum))
        .then_some((length, checksum))
}

/// Never zero, so that the unwritten part of the file cannot pass as a group.
fn seal(salt: u64, offset: u64, length: u64, checksum: u32) -> u32 {
    let words = [salt, offset, length, checksum.into()].map(u64::to_le_bytes);
    crc32fast::hash(words.as_flattened()).max(1)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    /// A log of these groups, and where its last group starts.
    fn write(groups: &[Vec<Bytes>]) -> (Vec<u8>, usize) {
        let (mut file, mut last) = (Vec::new(), 0);
        put_file_header(&mut file, 7);
        for group in groups {
            last = file.len();
            put_group(&mut file, 7, last as u64, group);
        }
        (file, last)
    }

    fn groups() -> impl Strategy<Value = Vec<Vec<Bytes>>> {
        let record = vec(any::<u8>(), 0..40).prop_map(Bytes::from);
        vec(vec(record, 0..4), 2..6)
    }

    proptest! {
        #[test]
        fn a_whole_log_reads_back(groups in groups(), zeros in 0..100usize) {
            let (mut file, _) = write(&groups);
            let end = file.len();
            file.put_bytes(0, zeros);
            let expected = Contents { salt: 7, records: groups.concat(), end, torn: false };
            prop_assert_eq!(parse(&file.into()), Ok(expected));
        }

        #[test]
        fn a_last_group_that_is_short_or_has_a_hole_is_cut_off(
            groups in groups(), at: Index, short: bool,
        ) {
            let (mut file, last) = write(&groups);
            let at = last + at.index(file.len() - last);
            if short { file.truncate(at) } else { file[at] ^= 0xff }
            let contents = parse(&file.into()).unwrap();
            prop_assert_eq!(contents.end, last);
            prop_assert_eq!(contents.records, groups[..groups.len() - 1].concat());
        }

        #[test]
        fn a_flipped_bit_before_the_last_group_is_damage(groups in groups(), at: Index, bit in 0..8) {
            let (mut file, last) = write(&groups);
            let at = at.index(last);
            file[at] ^= 1_u8 << bit;
            prop_assert!(parse(&file.into()).is_err_and(|Damage(offset)| offset <= at));
        }
    }
}
