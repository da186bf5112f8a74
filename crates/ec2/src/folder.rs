//! A cluster's keys and ssh configuration on this machine.

use std::fmt::Write as _;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write as _};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use ssh_key::{Algorithm, LineEnding, PrivateKey};

use crate::{Error, Host};

const KEY: &str = "id_ed25519";
const KNOWN_HOSTS: &str = "known_hosts";
const CONFIG: &str = "ssh_config";
const LOCK: &str = "lock";
/// Exists while the cluster waits to be used again. Its text is compared, and never parsed.
const KEPT: &str = "kept";

/// In OpenSSH's formats.
pub(crate) struct KeyPair {
    pub private: String,
    pub public: String,
}

impl KeyPair {
    pub fn generate() -> Result<Self, Error> {
        let generate = || {
            let key = PrivateKey::random(&mut rand::rng(), Algorithm::Ed25519)?;
            Ok::<_, ssh_key::Error>(Self {
                private: key.to_openssh(LineEnding::LF)?.to_string(),
                public: key.public_key().to_openssh()?,
            })
        };
        generate().map_err(|error| Error::Other(format!("cannot make an ssh key: {error}")))
    }
}

pub(crate) struct Folder {
    pub cluster: String,
    pub path: PathBuf,
    /// Keeps a second racs from using the same hosts.
    _lock: File,
}

impl Folder {
    pub fn create(cluster: &str, login: &KeyPair, host: &KeyPair) -> Result<Self, Error> {
        let path = root().join(cluster);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        let folder = made.and_then(|()| Self::lock(path.clone()));
        let folder = folder.map_err(|error| unwritable(&path, &error))?;
        folder.write(KEY, &login.private)?;
        folder.write(KNOWN_HOSTS, &format!("{cluster} {}\n", host.public))?;
        Ok(folder)
    }

    /// The clusters that were kept with this `shape`.
    pub fn kept(shape: &str) -> Vec<String> {
        let fits =
            |path: &Path| fs::read_to_string(path.join(KEPT)).is_ok_and(|kept| kept == shape);
        let entries = fs::read_dir(root()).into_iter().flatten().flatten();
        (entries.filter(|entry| fits(&entry.path())))
            .flat_map(|entry| entry.file_name().into_string())
            .collect()
    }

    /// Takes one of those, if there is one that is not in use.
    pub fn claim(shape: &str) -> Option<Self> {
        let paths = Self::kept(shape).into_iter().map(|id| root().join(id));
        let mut free = paths.flat_map(Self::lock);
        free.find(|folder| fs::remove_file(folder.path.join(KEPT)).is_ok())
    }

    pub fn keep(&self, shape: &str) -> Result<(), Error> {
        self.write(KEPT, shape)
    }

    pub fn ssh_config(&self) -> PathBuf {
        self.path.join(CONFIG)
    }

    /// The alias gives all hosts the one host key that we made, whatever their addresses.
    pub fn write_ssh_config(&self, user: &str, hosts: &[Host]) -> Result<(), Error> {
        let mut config = String::new();
        for host in hosts {
            let _ = writeln!(config, "Host {}\n  HostName {}", host.name, host.public);
        }
        let _ = writeln!(
            config,
            "Host *\n  User {user}\n  IdentityFile {}\n  IdentitiesOnly yes\n  \
             UserKnownHostsFile {}\n  HostKeyAlias {}\n  StrictHostKeyChecking yes\n  \
             CheckHostIP no",
            quoted(&self.path.join(KEY)),
            quoted(&self.path.join(KNOWN_HOSTS)),
            self.cluster
        );
        self.write(CONFIG, &config)
    }

    fn lock(path: PathBuf) -> io::Result<Self> {
        let lock = File::create(path.join(LOCK))?;
        lock.try_lock()?;
        let name = path.file_name().unwrap_or_default();
        Ok(Self {
            cluster: name.to_string_lossy().into_owned(),
            path,
            _lock: lock,
        })
    }

    fn write(&self, name: &str, text: &str) -> Result<(), Error> {
        let path = self.path.join(name);
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        let written = options
            .open(&path)
            .and_then(|mut file| file.write_all(text.as_bytes()));
        written.map_err(|error| unwritable(&path, &error))
    }
}

/// There may be none, and one that stays holds only keys that open nothing.
pub(crate) fn remove(cluster: &str) {
    let _ = fs::remove_dir_all(root().join(cluster));
}

/// Removes the keys of a cluster that is known to be gone. Says whether there were any, and not in use.
pub fn forget_keys(cluster: &str) -> bool {
    let mut entries = fs::read_dir(root()).into_iter().flatten().flatten();
    let entry = entries.find(|entry| entry.file_name() == cluster);
    let folder = entry.and_then(|entry| Folder::lock(entry.path()).ok());
    folder.inspect(|_| remove(cluster)).is_some()
}

fn root() -> PathBuf {
    let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = || {
        std::env::home_dir()
            .unwrap_or_default()
            .join(".local/state")
    };
    let state = given
        .filter(|path| path.is_absolute())
        .unwrap_or_else(usual);
    state.join("racs/clusters")
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    let path = path.display();
    Error::Other(format!(
        "cannot write {path} ({error}); set XDG_STATE_HOME to another folder"
    ))
}

/// ssh splits a value into words, and expands `%` in these paths.
fn quoted(path: &Path) -> String {
    let escaped = (path.to_string_lossy())
        .replace('\\', r"\\")
        .replace('"', r#"\""#)
        .replace('%', "%%");
    format!("\"{escaped}\"")
}
