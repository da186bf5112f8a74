//! One colour and one marker for each protocol.
//!
//! The colours are Okabe and Ito's, which the colour-blind can tell apart. In grey, the marker
//! tells the protocol, and the dashes tell its variants.

use std::f32::consts::TAU;

use crate::scene::{Color, Pen, Point, Scene};

/// A regular polygon, or a star if every other corner is drawn in.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Marker {
    corners: u8,
    /// In parts of the angle between two corners.
    turn: f32,
    radius: f32,
    inner: f32,
}

const fn marker(corners: u8, turn: f32, radius: f32, inner: f32) -> Marker {
    Marker {
        corners,
        turn,
        radius,
        inner,
    }
}

const STAR: Marker = marker(10, 0.0, 7.0, 0.45);

/// Each protocol's name in files, its name in print, its colour and its marker.
const PROTOCOLS: [(&str, &str, u32, Marker); 12] = [
    ("racs", "RACS", 0x0072b2, marker(12, 0.0, 3.0, 1.0)),
    ("raft", "Raft", 0xd55e00, marker(4, 0.5, 3.6, 1.0)),
    (
        "multi-paxos",
        "Multi-Paxos",
        0xe69f00,
        marker(3, 0.0, 4.0, 1.0),
    ),
    (
        "epaxos-commit",
        "EPaxos-commit",
        0xcc79a7,
        marker(3, 0.5, 4.0, 1.0),
    ),
    (
        "epaxos-exec",
        "EPaxos-exec",
        0x000000,
        marker(8, 1.0, 4.4, 0.3),
    ),
    ("sadl-racs", "SADL-RACS", 0x009e73, marker(4, 0.0, 3.9, 1.0)),
    (
        "sadl-raft",
        "SADL-Raft",
        0x56b4e9,
        marker(3, 0.75, 4.0, 1.0),
    ),
    (
        "sadl-multi-paxos",
        "SADL-Multi-Paxos",
        0x777777,
        marker(3, 0.25, 4.0, 1.0),
    ),
    ("quepaxa", "QuePaxa", 0x6a3d9a, marker(6, 0.0, 3.6, 1.0)),
    ("rabia", "Rabia", 0x8c510a, marker(6, 0.0, 4.6, 0.35)),
    (
        "racs-hardened",
        "Hardened RACS",
        0x003f5c,
        marker(10, 0.0, 4.8, 0.5),
    ),
    (
        "sadl-racs-hardened",
        "Hardened SADL-RACS",
        0x117733,
        marker(10, 1.0, 4.8, 0.5),
    ),
];

/// For protocols that are not listed, which take one of these by their name.
const SPARE: [(u32, Marker); 3] = [
    (0x882255, marker(5, 0.0, 3.6, 1.0)),
    (0x332288, marker(8, 0.0, 4.4, 0.3)),
    (0x999933, marker(12, 0.0, 4.2, 0.5)),
];

const DASHES: [&[f32]; 6] = [
    &[],
    &[5.0, 2.5],
    &[1.5, 2.0],
    &[7.0, 2.0, 1.5, 2.0],
    &[11.0, 3.0],
    &[5.0, 2.0, 1.5, 2.0, 1.5, 2.0],
];

/// A protocol's name as the literature prints it.
pub(crate) fn protocol_name(protocol: &str) -> &str {
    let known = PROTOCOLS.iter().find(|(name, ..)| *name == protocol);
    known.map_or(protocol, |(_, printed, ..)| printed)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Style {
    pub(super) color: Color,
    marker: Marker,
    variant: usize,
}

impl Style {
    /// `variant` counts the figure's earlier series of the same colour and marker.
    pub fn new(protocol: &str, variant: usize) -> Self {
        let known = (PROTOCOLS.iter()).find(|(name, ..)| name.eq_ignore_ascii_case(protocol));
        let spare = SPARE[protocol.bytes().map(usize::from).sum::<usize>() % SPARE.len()];
        let (color, marker) = known.map_or(spare, |&(_, _, color, marker)| (color, marker));
        Self {
            color: Color(color),
            marker,
            variant,
        }
    }

    /// For a series that is no protocol.
    pub fn spare(look: usize, variant: usize) -> Self {
        let (color, marker) = SPARE[look % SPARE.len()];
        Self {
            color: Color(color),
            marker,
            variant,
        }
    }

    /// For a replica or a client.
    pub fn numbered(number: usize) -> Self {
        const UNLIKE_FIRST: [usize; 7] = [0, 1, 5, 3, 2, 6, 7];
        let (name, ..) = PROTOCOLS[UNLIKE_FIRST[number % UNLIKE_FIRST.len()]];
        Self::new(name, number / UNLIKE_FIRST.len())
    }

    /// For a series beside numbered ones.
    pub fn in_ink(self) -> Self {
        Self::new("epaxos-exec", self.variant)
    }

    pub(super) fn pen(self) -> Pen {
        Pen {
            dash: DASHES[self.variant % DASHES.len()],
            ..Pen::solid(self.color, 1.4)
        }
    }

    /// The colour, white, or half-way between.
    pub(super) fn fill(self) -> Color {
        match self.variant % 3 {
            0 => self.color,
            1 => Color::WHITE,
            _ => Color((self.color.0 >> 1) | 0x808080),
        }
    }

    pub(super) fn draw_marker(self, scene: &mut Scene, at: Point) {
        let pen = Pen::solid(self.color, 1.0);
        scene.polygon(self.marker.corners(at), self.fill(), Some(pen));
    }

    /// The marker, small.
    pub(super) fn draw_dot(mut self, scene: &mut Scene, at: Point) {
        self.marker.radius *= 0.4;
        self.draw_marker(scene, at);
    }
}

/// The sign of a quoted number.
pub(super) fn draw_star(scene: &mut Scene, at: Point, protocol: Option<&str>) {
    let color = protocol.map_or(Color::WHITE, |protocol| Style::new(protocol, 0).color);
    scene.polygon(STAR.corners(at), color, Some(Pen::solid(Color::INK, 0.7)));
}

impl Marker {
    fn corners(self, (x, y): Point) -> Vec<Point> {
        let corner = |index: u8| {
            let angle = TAU * (f32::from(index) + self.turn) / f32::from(self.corners);
            let radius = self.radius * if index % 2 == 1 { self.inner } else { 1.0 };
            (x + radius * angle.sin(), y - radius * angle.cos())
        };
        (0..self.corners).map(corner).collect()
    }
}
