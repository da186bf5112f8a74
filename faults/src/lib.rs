//! Faults as data, and their seeded schedule.
