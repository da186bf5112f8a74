//! The bugs that can be planted in RACS. Each takes out one of the rules marked ◆.

use crate::PlantedBug;
use crate::log::READ_QUORUM;

pub const ELECTED_RANK: PlantedBug =
    PlantedBug::new("elected-rank", "ranks blocks by view and round alone");
pub const PARENT_RANK: PlantedBug = PlantedBug::new(
    "parent-rank",
    "tests a level-1 block's own rank, not its parent's",
);
pub const ADOPT_ON_JUMP: PlantedBug = PlantedBug::new(
    "adopt-on-jump",
    "keeps its highest block when it jumps to a later view",
);
pub const VIEW_JUMP: PlantedBug = PlantedBug::new("view-jump", "ignores messages of a later view");

pub const ALL: &[PlantedBug] = &[
    ELECTED_RANK,
    PARENT_RANK,
    ADOPT_ON_JUMP,
    VIEW_JUMP,
    READ_QUORUM,
];
