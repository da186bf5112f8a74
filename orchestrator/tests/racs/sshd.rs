//! OpenSSH's own server, on a loopback address.
//!
//! The test owns the listening socket and starts `sshd -i` for each connection. So no port is raced
//! for, and no daemon can be left behind.

use std::fs;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use tempfile::TempDir;

use crate::support::output_of;

/// Writes a new private key to `path`, and gives the public one.
pub fn make_key(path: &Path) -> String {
    let arguments = ["-q", "-t", "ed25519", "-N", "", "-C", "", "-f"];
    output_of(Command::new("ssh-keygen").args(arguments).arg(path));
    fs::read_to_string(path.with_added_extension("pub")).unwrap()
}

/// The configuration of a server that has `host-key` and `authorized` in `folder`, its users' home.
pub fn configuration(folder: &Path) -> String {
    // As root, sshd refuses to start without this folder. Nobody else needs it.
    let _ = fs::create_dir_all("/run/sshd");
    let folder = folder.display();
    format!(
        "HostKey {folder}/host-key\nAuthorizedKeysFile {folder}/authorized\nSetEnv HOME={folder}\n\
         StrictModes no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n\
         KexAlgorithms curve25519-sha256\nLogLevel ERROR\n"
    )
}

pub struct Sshd {
    pub address: SocketAddr,
    logins: Arc<Mutex<Vec<(TcpStream, Child)>>>,
    listener: TcpListener,
    acceptor: Option<JoinHandle<()>>,
    _folder: TempDir,
}

impl Sshd {
    /// Lets the current user in with the public key `authorized`. Port 0 picks a free one.
    pub fn start(address: SocketAddr, private_host_key: &str, authorized: &str) -> Self {
        use std::os::unix::fs::PermissionsExt;
        assert!(address.ip().is_loopback(), "{address} is not on loopback");
        let folder = TempDir::new().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("host-key"), private_host_key).unwrap();
        fs::set_permissions(path("host-key"), PermissionsExt::from_mode(0o600)).unwrap();
        fs::write(path("authorized"), authorized).unwrap();
        let config = path("config");
        fs::write(&config, configuration(folder.path())).unwrap();

        let listener = TcpListener::bind(address).unwrap();
        let logins = Arc::new(Mutex::new(Vec::new()));
        let (incoming, accepted) = (listener.try_clone().unwrap(), logins.clone());
        let acceptor = std::thread::spawn(move || {
            while let Ok((stream, _)) = incoming.accept() {
                stream.set_nodelay(true).unwrap();
                let end = || OwnedFd::from(stream.try_clone().unwrap());
                let mut sshd = Command::new("/usr/sbin/sshd");
                sshd.args(["-i", "-f"]).arg(&config);
                let child = sshd.stdin(end()).stdout(end()).spawn();
                let child = child.expect("the tests need the package openssh-server");
                accepted.lock().unwrap().push((stream, child));
            }
        });
        Self {
            address: listener.local_addr().unwrap(),
            logins,
            listener,
            acceptor: Some(acceptor),
            _folder: folder,
        }
    }

    /// The process that serves each connection made so far.
    pub fn process_ids(&self) -> Vec<u32> {
        let logins = self.logins.lock().unwrap();
        logins.iter().map(|(_, sshd)| sshd.id()).collect()
    }

    /// Breaks every connection. New ones are still accepted.
    pub fn hang_up(&self) {
        let logins = std::mem::take(&mut *self.logins.lock().unwrap());
        for (stream, mut sshd) in logins {
            let _ = stream.shutdown(Shutdown::Both);
            let _ = sshd.wait();
        }
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        // This wakes the acceptor with an error.
        let _ = rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Read);
        let _ = self.acceptor.take().map(JoinHandle::join);
        self.hang_up();
    }
}
