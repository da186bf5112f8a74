//! Reads and writes whole files.

use std::fs;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Error;

const LARGEST_FILE: u64 = 256 << 20;

/// Replaces a file all at once, so that a kill leaves the old one or the new. Makes its folder.
pub fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Error> {
    write_file_with(path, |file| file.write_all(contents.as_ref()))
}

/// Like [`write_file`], for contents that are too large to hold.
pub(crate) fn write_file_with(
    path: &Path,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<(), Error> {
    let partial = path.with_added_extension("partial");
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::File::create(&partial).map(BufWriter::new))
        .and_then(|mut file| fill(&mut file).and_then(|()| file.flush()))
        .and_then(|()| fs::rename(&partial, path))
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .map_err(Error::write(path))
}

pub(crate) fn write_json(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let json = serde_json::to_string_pretty(value).map_err(|e| Error::write(path)(e.into()))?;
    write_file(path, json + "\n")
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, Error> {
    serde_json::from_str(&read_text(path)?).map_err(|cause| Error::read(path, cause))
}

/// Like [`read_json`], for a file that older folders lack.
pub(crate) fn read_json_if_there<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    path.exists().then(|| read_json(path)).transpose()
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark for the first.
pub(crate) fn open_text(path: &Path) -> io::Result<impl Read + use<>> {
    let mut decoder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    Ok(decoder.strip_bom(true).build(fs::File::open(path)?))
}

pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let mut text = String::new();
    let mut read = || (open_text(path)?.take(LARGEST_FILE + 1)).read_to_string(&mut text);
    match read() {
        Ok(length) if length as u64 > LARGEST_FILE => Err(Error::read(path, "it is over 256 MiB")),
        Ok(_) => Ok(text),
        Err(cause) => Err(Error::read(path, cause)),
    }
}
