mod sync;

use std::fs;
use std::path::Path;

use super::*;

fn owner() -> Owner {
    Owner {
        cluster: 1,
        protocol: "racs".to_owned(),
        id: 0,
        replicas: 3,
    }
}

fn problem(path: &Path, owner: Owner) -> String {
    Folder::open(path, owner).err().unwrap().to_string()
}

#[test]
fn the_incarnation_outlives_the_process_and_not_a_reset_which_deletes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("a 'new' folder");
    assert_eq!(Folder::reset(&path, owner()).unwrap(), None);
    let first = Folder::open(&path, owner()).unwrap().1;
    assert_eq!(Folder::open(&path, owner()).unwrap().1, first);

    let aside = Folder::reset(&path, owner()).unwrap().unwrap();
    assert_ne!(Folder::open(&path, owner()).unwrap().1, first);
    assert_eq!(Folder::open(&aside, owner()).unwrap().1, first);
    assert_ne!(Folder::reset(&path, owner()).unwrap().unwrap(), aside);
}

#[test]
fn an_identity_that_has_changed_in_any_bit_is_refused_or_means_the_same() {
    let dir = tempfile::tempdir().unwrap();
    let (folder, mut identity) = Folder::open(dir.path(), owner()).unwrap();
    identity.peers.insert(1, 77);
    folder.save(&identity).unwrap();
    drop(folder);
    let file = dir.path().join("replica.json");
    let (whole, expected) = (
        fs::read(&file).unwrap(),
        Folder::open(dir.path(), owner()).unwrap().1,
    );
    for bit in 0..8 * whole.len() {
        let mut flipped = whole.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        fs::write(&file, flipped).unwrap();
        match Folder::open(dir.path(), owner()) {
            Ok((_, identity)) => assert_eq!(identity, expected),
            Err(StorageError::Damaged { .. } | StorageError::Format { .. }) => {}
            Err(other) => panic!("{other}"),
        }
    }
}

#[test]
fn a_folder_that_has_lost_its_identity_is_not_taken_for_a_new_one() {
    let dir = tempfile::tempdir().unwrap();
    drop(Folder::open(dir.path(), owner()).unwrap());
    fs::write(dir.path().join("checkpoint"), [1; 100]).unwrap();
    fs::remove_file(dir.path().join("replica.json")).unwrap();
    assert!(problem(dir.path(), owner()).contains("replica.json is damaged (it is missing)"));
    fs::write(dir.path().join("notes"), "").unwrap();
    assert!(problem(dir.path(), owner()).contains("choose a new or empty folder"));
}

#[test]
fn a_folder_serves_one_replica_of_one_cluster_in_one_format() {
    let dir = tempfile::tempdir().unwrap();
    let problem = |change: fn(&mut Owner)| {
        let mut other = owner();
        change(&mut other);
        problem(dir.path(), other)
    };
    let held = Folder::open(dir.path(), owner()).unwrap();
    assert!(problem(|_| ()).contains("in use by another replica"));
    assert!(Folder::reset(dir.path(), owner()).is_err());
    drop(held);
    assert!(problem(|o| o.cluster = 2).contains("another cluster"));
    assert!(problem(|o| o.id = 1).contains("replica 0 of 3"));
    assert!(problem(|o| o.protocol = "raft".into()).contains("running racs"));
    assert!(Folder::reset(dir.path(), Owner { id: 1, ..owner() }).is_err());
    fs::write(dir.path().join("replica.json"), r#"{"format": 3}"#).unwrap();
    assert!(problem(|_| ()).contains("has format 3"));
}
