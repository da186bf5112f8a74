mod group_commit;
mod recovery;
