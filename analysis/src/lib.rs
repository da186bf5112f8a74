//! Statistics, safety checks, figures and reports.
