//! The format of the write-ahead log.
//!
//! The file is a header, then one group for each sync, then zeros. A group is the length of its
//! body, the body's CRC-32, a CRC-32 of those two and of the group's place in this very file, and
//! the body: records, each after its length. Numbers are little-endian.
//!
//! A group is written only once all earlier ones are synced. So a bad group is a torn tail if no
//! good header follows it, and damage to something that was promised if one does.

use bytes::{Buf, BufMut, Bytes};

const MAGIC: &[u8; 8] = b"RACS-LOG";
pub const FILE_HEADER: usize = 8 + 8 + 4;
const GROUP_HEADER: usize = 8 + 4 + 4;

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

/// Reads a whole log file.
pub fn parse(file: &Bytes) -> Result<Contents, Damage> {
    let salt = file_salt(file).ok_or(Damage(0))?;
    let (mut records, mut end) = (Vec::new(), FILE_HEADER);
    while let Some(mut body) = group_body(file, salt, end) {
        let next = end + GROUP_HEADER + body.len();
        while !body.is_empty() {
            let length = body.try_get_u64_le().map_err(|_| Damage(end))?;
            if length > body.len() as u64 {
                return Err(Damage(end));
            }
            records.push(body.split_to(length as usize));
        }
        end = next;
    }
    // The first group was synced before the file got its name, so it cannot be torn.
    if end == FILE_HEADER {
        return Err(Damage(end));
    }
    let last_written = file[end..].iter().rposition(|&byte| byte != 0);
    let mut later = end + 1..=end + last_written.unwrap_or(0);
    if later.any(|offset| group_header(file, salt, offset).is_some()) {
        return Err(Damage(end));
    }
    Ok(Contents {
        salt,
        records,
        end,
        torn: last_written.is_some(),
    })
}

fn file_salt(file: &[u8]) -> Option<u64> {
    let salt = file.strip_prefix(MAGIC)?.try_get_u64_le().ok()?;
    let mut expected = Vec::new();
    put_file_header(&mut expected, salt);
    file.starts_with(&expected).then_some(salt)
}

fn group_header(file: &[u8], salt: u64, offset: usize) -> Option<(u64, u32)> {
    let mut header = file.get(offset..offset + GROUP_HEADER)?;
    let (length, checksum) = (header.get_u64_le(), header.get_u32_le());
    // No group reaches a terabyte. This spares most offsets of a scan their checksum.
    let plausible = length < 1 << 40;
    (plausible && header.get_u32_le() == seal(salt, offset as u64, length, checksum))
        .then_some((length, checksum))
}

fn group_body(file: &Bytes, salt: u64, offset: usize) -> Option<Bytes> {
    let (length, checksum) = group_header(file, salt, offset)?;
    let body = file[offset + GROUP_HEADER..].get(..usize::try_from(length).ok()?)?;
    (crc32fast::hash(body) == checksum).then(|| file.slice_ref(body))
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
