use proptest::prelude::*;
use proptest::sample::select;

use super::lines::parse;
use super::*;

fn operation() -> impl Strategy<Value = Operation> {
    use Outcome::*;
    let value = || prop::option::of((0..1_u64 << 63).prop_map(Value::new));
    let kinds = [Ok, Refused, Unknown].map(|end| [(Action::Get, end), (Action::Put, end)]);
    let swaps = [Ok, FoundOther, NotSwapped, Refused, Unknown].map(|end| (Action::Cas, end));
    let kinds = select([kinds.as_flattened(), &swaps].concat());
    let times = any::<[i64; 2]>().prop_map(|[a, b]| (a.min(b), a.max(b)));
    let parts = (kinds, 0..1_u64 << 63, [value(), value(), value()], times);
    (parts, any::<Option<u8>>()).prop_map(|(((action, outcome), key, values, times), replica)| {
        let value = values[0].filter(|_| action != Action::Get || outcome == Ok);
        let mut operation = Operation::called(action, key, value, times.0);
        if outcome != Unknown {
            operation.end(outcome, times.1);
        }
        operation.from = values[1].filter(|_| action == Action::Cas);
        operation.found = values[2].filter(|_| outcome == FoundOther);
        operation.replica = replica;
        operation
    })
}

proptest! {
    #[test]
    fn operations_survive_packing(operations in prop::collection::vec(operation(), 0..20)) {
        let history = History::from_iter(operations.clone());
        let sent: History = serde_json::from_value(serde_json::to_value(&history)?)?;
        prop_assert_eq!(Vec::from_iter(sent.iter()), operations);
        prop_assert_eq!(sent, history);
    }

    #[test]
    fn any_bytes_are_a_whole_history_or_refused(text in "[A-Za-z0-9+/]{0,60}") {
        if let Ok(history) = serde_json::from_value::<History>(text.into()) {
            prop_assert_eq!(history.iter().count(), history.len());
        }
    }

    #[test]
    fn an_operation_survives_its_line(operation in operation()) {
        let line = serde_json::to_string(&operation)?;
        prop_assert_eq!(serde_json::from_str::<Operation>(&line)?, operation);
        prop_assert_eq!(parse(&line, &mut Names::default()), Ok(operation));
    }

    #[test]
    fn a_damaged_line_is_refused_or_is_an_operation(
        operation in operation(),
        place: prop::sample::Index,
        insert in "[-.,:\"{}e0-9a-z]{0,3}",
    ) {
        let mut line = serde_json::to_string(&operation)?;
        let place = place.index(line.len());
        line.replace_range(place..=place, &insert);
        if let Ok(read) = parse(&line, &mut Names::default()) {
            prop_assert!(read.call_ns <= read.return_ns);
        }
    }
}

#[test]
fn text_and_any_number_can_be_a_client_a_key_or_a_value() {
    let mut names = Names::default();
    let mut put = |value: &str| {
        let line = format!(
            r#"{{"Client":"n1","OP":"Write","key":-1,"value":{value},"call_ns":1e3,"return_ns":null}}"#
        );
        parse(&line, &mut names).unwrap()
    };
    let [one, real, text, again] = ["1", "1.0", "\"1\"", "\"1\""].map(&mut put);
    assert_eq!((one, text), (real, again));
    assert_ne!(one.value, text.value);
    assert_eq!(names.actor(&text), "client \"n1\"");
    assert_eq!(names.show(text.key), "-1");
    assert!(names.deed(&text).starts_with("tried to write \"1\""));
}

#[test]
fn a_line_that_leaves_its_meaning_open_is_refused() {
    for (fields, cause) in [
        (r#""op":"get","value":1"#, "`return_ns` is missing"),
        (r#""op":"get","return_ns":9"#, "`value` is missing"),
        (r#""op":"get","value":1,"return_ns":1"#, "before `call_ns`"),
        (
            r#""op":"cas","value":1,"return_ns":null"#,
            "`from` is missing",
        ),
        (
            r#""op":"cas","from":0,"value":1,"return_ns":9"#,
            "`swapped`",
        ),
        (r#""op":"add","value":1,"return_ns":9"#, "`op` must be"),
        (r#""value":1,"return_ns":9"#, "missing field `op`"),
    ] {
        let line = format!(r#"{{"client":0,"key":0,"call_ns":5,{fields}}}"#);
        let error = parse(&line, &mut Names::default()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let line = r#"{"client":0,"op":"put","key":"é","value":1,"call_ns":0,"return_ns":1}"#;
    let saved = format!("\u{feff}{line}\r\n\r\n{line}");
    let wide = Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes));
    for bytes in [saved.into_bytes(), wide] {
        let path = folder.path().join("history.jsonl");
        std::fs::write(&path, bytes).unwrap();
        let (operations, names) = read(&path).unwrap();
        assert_eq!(operations.len(), 2);
        assert_eq!(names.show(operations[1].key), "\"é\"");
    }
}
