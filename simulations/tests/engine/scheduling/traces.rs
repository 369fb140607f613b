use simulations::scheduling::{Op, Row, Shape, Trace, TraceBuilder};

use super::{HEADER, trace};

#[test]
fn what_spreadsheets_save_reads_the_same() {
    let want = trace("0,zoë,create,a.md,1234 1.5,zoë,modify,a.md,1234567 1234.5,zoë,delete,a.md,0");
    let (mut plain, mut zipped) = (Vec::new(), Vec::new());
    want.write(&mut plain).unwrap();
    want.write_gzipped(&mut zipped).unwrap();
    let plain = String::from_utf8(plain).unwrap();
    let german = "sep=;\rUpdates\r\rTime_S; User ;op;path;Size Bytes;note\r0;zoë;CREATE;a.md;1.234;\r;;;;;\r\
        1,5;zoë;Modify;a.md;1.234.567;x\r1.234,5;zoë;delete;a.md;;\r";
    for (name, bytes) in [
        ("gzip", zipped),
        ("Windows", format!("\u{FEFF}{}", plain.replace('\n', "\r\n")).into()),
        ("UTF-16", format!("\u{FEFF}{}", plain.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("Latin-1", plain.chars().map(|c| c as u8).collect()),
        ("German", german.into()),
        ("thousands", plain.replace(",1234\n", ",\"1,234\"\n").replace("1234567", "1.234567E+06").into()),
    ] {
        assert_eq!(Trace::read(&bytes[..]).as_ref(), Ok(&want), "{name}");
    }
}

#[test]
fn rows_are_put_in_order_and_start_at_zero() {
    let trace = trace("1700000005,a,create,late,1 1700000000,a,create,first,1 1700000000,a,delete,second,9");
    let rows = Vec::from_iter(trace.rows().map(|row| (row.time, row.path, row.bytes)));
    assert_eq!(rows, [(0.0, "first", 1), (0.0, "second", 0), (5.0, "late", 1)]);
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    for (row, want) in [
        ("soon,a,create,x,1", "time_s is `soon`"),
        ("NaN,a,create,x,1", "time_s is `NaN`"),
        ("-1,a,create,x,1", "time_s is -1"),
        ("1,a,copy,x,1", "op is `copy`"),
        ("1,a,create,,1", "path is empty"),
        ("1,a,create,x", "size_bytes is empty"),
        ("1,a,create,x,-1", "size_bytes is `-1`"),
        ("1,a,create,x,1.234", "size_bytes is `1.234`"),
        ("1,a,create,x,1e30", "size_bytes is more than"),
        ("1,a,create,x,1,234", "there are 6 cells"),
        (&format!("1,a,create,x,1{}9", ",".repeat(50_000)), "there are 16384 cells"),
    ] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{HEADER}0,a,create,\"two\nlines\",1\n\n{row}\n").replace('\n', end);
            let refusal = Trace::read(text.as_bytes()).unwrap_err();
            assert!(refusal.starts_with(&format!("line 5: {want}")), "{refusal}");
        }
    }
}

#[test]
fn what_is_no_trace_or_is_ambiguous_is_refused() {
    for (bytes, want) in [
        (&b""[..], "line 1: there is no header"),
        (HEADER.as_bytes(), "there are no updates"),
        (b"time_s,user,op,path\n", "line 1: there is no column size_bytes"),
        (b"PK\x03\x04", "it is a workbook"),
        (b"\x1F\x8B\x08", "cannot unzip it"),
        (b"time_s;user;op;path;size_bytes\n1,234;a;create;x;1", "line 2: time_s is `1,234`, which may be thousands"),
    ] {
        let refusal = Trace::read(bytes).unwrap_err();
        assert!(refusal.starts_with(want), "{refusal}");
    }
}

#[test]
fn no_name_is_written_as_a_formula_and_each_reads_back() {
    let (mut trace, mut bytes) = (TraceBuilder::default(), Vec::new());
    for name in ["=1+1", "+a", "-a", "@a", "\t=a", "'=a", "a;=b", "a\"\n=b"] {
        trace.add(Row { time: 0.0, user: name, op: Op::Move, path: name, bytes: 0, share: name }).unwrap();
    }
    let trace = trace.finish().unwrap();
    trace.write(&mut bytes).unwrap();
    let text = String::from_utf8(bytes.clone()).unwrap();
    let users = ["0,'=1+1,", "0,'+a,", "0,'-a,", "0,'@a,", "0,\"'\t=a\",", "0,''=a,", "0,\"a;=b\","];
    assert!(text.lines().skip(1).zip(users).all(|(line, user)| line.starts_with(user)), "{text}");
    assert!(text.contains("0,'=1+1,move,'=1+1,0,'=1+1"), "{text}");
    assert_eq!(Trace::read(&bytes[..]), Ok(trace));
}

#[test]
fn a_seed_gives_the_papers_shape() {
    let trace = Trace::generate(7, Shape::PAPER).unwrap();
    let mut sizes = Vec::from_iter(trace.rows().map(|row| row.bytes));
    sizes.sort();
    assert_eq!((sizes.len(), sizes[0], sizes[4130], sizes[8259]), (8260, 3, 7500, 35_000_000));
    let mut minutes = [0; 103];
    trace.rows().for_each(|row| minutes[row.time as usize / 60] += 1);
    let busiest = |half: &[u32]| half.windows(2).map(|pair| pair[0] + pair[1]).max().unwrap();
    assert!(minutes[102] == 1 && busiest(&minutes[..51]) > 3000 && busiest(&minutes[51..]) > 3000, "{minutes:?}");
    assert!(Trace::generate(7, Shape::PAPER).unwrap() == trace && Trace::generate(8, Shape::PAPER).unwrap() != trace);
}
