use std::io::{Cursor, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::*;

const A: &str = "8949012345678901234";
const B: &str = "89490123456789012351";
const C: &str = "8949012345678901259";
const KEY: &str = "89C1C2C3C4C5C6C7C8C9CACBCCCDCECF";

/// The list's ICCIDs, or its error. No error may quote a key.
fn iccids(file: impl AsRef<[u8]>, column: Option<&str>) -> Result<Vec<String>, String> {
    let wanted =
        Wanted { names: [column.unwrap_or("iccid")], required: 1, is_chosen: column.is_some() };
    let mut list = Vec::new();
    let outcome = read(file.as_ref(), wanted, |iccid, _| {
        list.push(iccid.to_string());
        Ok(())
    });
    let outcome = outcome.map(|()| list).map_err(|error| format!("{error:#}"));
    assert!(!outcome.as_ref().is_err_and(|error| error.contains(&KEY[2..8])), "{outcome:?}");
    outcome
}

#[track_caller]
fn assert_all_give_a_and_b(texts: &[String]) {
    for text in texts {
        assert_eq!(iccids(text, None), Ok(vec![A.to_owned(), B.to_owned()]), "{text}");
    }
}

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, expected: &str) {
    let outcome = iccids(&file, None);
    let start = String::from_utf8_lossy(&file.as_ref()[..file.as_ref().len().min(200)]);
    assert!(outcome.as_ref().is_err_and(|it| it.contains(expected)), "{outcome:?} from {start}");
}

#[test]
fn layouts_of_spreadsheets_give_the_same_cards() {
    assert_all_give_a_and_b(&[
        format!("{A}\n{B}"),
        format!("```csv\n{A}\n{B}\n```\n"),
        format!("iccid\n\n{A}\n\n{B}\n\n"),
        format!("sep=;\nName;ICC-ID\n\"a;b\";{A}\n;\nc, d;{B}\n"),
        format!("ICCIDs of May\n1,{A}\n2,{B}\n"),
        format!("[May] from {A}\n{A}\n{B}\n"),
        format!("Export\t\nIMSI\tSIM\n262011234567890\t'{A}F\n262011234567891\t=\"{B}\"\n"),
        format!("#,ICCID\n1,\"8,949,012,345,678,901,234\"\n2,８{}.0\n", &B[1..]),
        "8949 0123 4567 8901 234\n8949-0123-4567-8901-2351\n".to_owned(),
        "8 949 012 345 678 901 234\n89 490 123 456 789 012 351\n".to_owned(),
        format!("ICCID,Spare\n{A},{C}\n{B},{C}\n"),
        format!("ICCID status,SIM ICCID,Start\nnew,{A},May\nnew,{B},June\n"),
        format!("{KEY},{A},{}\n{KEY},{B},\n", &A[..18]),
        format!("first floor,{A}\nend of the hall,{B}\n"),
        format!("ICCID,Note\n{A},\"two\nlines\"\n{B},\n"),
    ]);
    assert_eq!(iccids(format!("old,new\n{A},{B}\n"), Some("New")), Ok(vec![B.to_owned()]));
}

#[test]
fn other_numbers_and_names_beside_the_iccid_change_nothing() {
    const EID: &str = "89049032123451234512345678901235";
    assert_all_give_a_and_b(&[
        format!("{A},262011234567890\n{B},262011234567891\n"),
        format!("{A},{EID}\n{B},{EID}\n"),
        format!("iccid,serial\n{A},{C}\n{B},{EID}\n"),
        format!("{A},1234567890123456789\n{B},{C}\n"),
        format!("SIM,Serial\n{A},1234567890123456789\n{B},{C}\n"),
        format!("Order,2024018912345678\nICCID,Status\n{A},new\n{B},new\n"),
        format!("1989-08-09 12:30:45.891\nICCID\n{A}\n{B}\n"),
        format!("SIM,Spare\n{A},{C}\n{B},{C}\n"),
        format!("SIM ICCID,Old ICCID\n{A},{C}\n{B},{C}\n"),
        format!("Max,{A}\nAnna,{B}\n"),
        format!("Owner,SIM\nMin,{A}\nAnna,{B}\n"),
        format!("iccid,x\r{A},1\r{B},2\r"),
        format!("{A}\r{B}\r"),
    ]);
    assert_eq!(iccids(format!("SIM,\n{A},{C}\n"), Some("SIM")), Ok(vec![A.to_owned()]));
    assert_eq!(iccids(format!("ICCID range\n{A}\n{B}\n{C}\n{A}"), None).unwrap(), [A, B, C, A]);
    assert_refused(format!("ICCID range\n{A}\n{C}\n"), "row 2: this is a range");
    assert_refused(format!("SIM 1,SIM 2\n{A},{C}\n"), "row 2: it holds several");
    assert_refused(format!("Min,{A}\nMax,{C}\n"), "row 1: this is a range");
}

#[test]
fn a_column_after_a_space_does_not_join_the_iccid() {
    assert_all_give_a_and_b(&[
        format!("{A} 1\n{B} 2\n"),
        format!("ICCID IMSI\n{A} 262011234567890\n{B} 262011234567891\n"),
        format!("Serial no.  ICCID  Device\n---- ----\n1  {A}  Café kiosk\n2  {B}  Fleet, north\n"),
        format!("ICCID: {A}\nICCID: {B}\n"),
    ]);
    assert_refused(format!("{A} 1,x\n"), "row 1: the digits after");
    assert_refused("8949 0123 4567 8901 234 1\n", "row 1: the digits after");
}

#[test]
fn a_check_digit_after_a_space_joins_once_enough_rows_prove_it() {
    let lines = ["899990000000000000 6", "899990000000000001 4", "899990000000000002 2"];
    assert_refused(lines.join("\n"), "may be its check digit");
    let list = iccids(lines.join("\n") + "\n899990000000000003 0", None).unwrap();
    assert_eq!((list.len(), list[1].as_str()), (4, "8999900000000000014"));
    let two_apart = ["06", "14", "22", "30"].map(|end| format!("89999000000000000 {end}"));
    assert_eq!(iccids(two_apart.join("\n"), None).unwrap(), list);
    assert_refused("89490123456789012 34\n89490123456789012 42", "may be its check digit");
}

#[test]
fn blocks_above_the_header_and_footers_are_passed_over() {
    let vendor =
        format!("*HEADER\nAddress: 1, High St\nQuantity: 2\nvar_in:\nICCID: {C}\n*OUTPUT\n");
    let rows = format!("{A}F 262011234567890 {KEY}\n{B} 262011234567891 {KEY}\n");
    assert_all_give_a_and_b(&[
        format!("{vendor}var_Out: ICCID/IMSI/KI\n{rows}"),
        format!("{vendor}Var_Out:\nICCID/IMSI/KI\n{rows}*END OF FILE\n"),
        format!("{vendor}var_out:Ser_Nb/IMSI/KI\n{rows}"),
        format!("First ICCID,{A}\nLast ICCID,{C}\n\nICCID,IMSI\n{A},1\n{B},2\n"),
        format!("Order,ICCID from,ICCID to\n7,{A},{C}\n\nIMSI,ICCID\n1,{A}\n2,{B}\n"),
        format!("ICCID,Status\n{A},active\n{B},active\nTotal: 2\n"),
        format!("Status,ICCID\nactive,{A}\nactive,{B}\nTotal,2\nLast ICCID,{B}\nConfidential\n"),
        format!("ICCID\n{A}\nPage 1 of 2\nICCID\n{B}\n(2 rows)\n"),
    ]);
    // An order for cards has the same head as the delivery, but no rows.
    assert_eq!(iccids(format!("{vendor}var_out: ICCID/IMSI/KI\n"), None), Ok(vec![]));
}

#[test]
fn ranges_and_several_on_a_line_are_read_whole_or_refused() {
    for separator in [",", " ", "; "] {
        assert_eq!(iccids([A, B, C].join(separator), None).unwrap(), [A, B, C]);
        assert_refused([A, C].join(separator), "row 1: it holds several ICCIDs");
    }
    for (text, expected) in [
        (format!("First ICCID,Last ICCID\n{A},{C}\n"), "row 2: this is a range"),
        (format!("First ICCID  Last ICCID\n{A}  {C}\n"), "row 2: this is a range"),
        (format!("ICCID,To\n{A},{C}\n"), "row 2: this is a range"),
        (format!("Start,Count\n{A},500\n"), "row 2: this is a range"),
        (format!("First ICCID,{A}\nLast ICCID,{C}\n"), "row 1: this is a range"),
        (format!("ICCID: {A}\nQuantity: 500\n"), "row 1: this is a range"),
        (format!("{A}-{C}\n"), "row 1: the ICCID is not"),
        (format!("{A}..{C}\n{B}\n"), "row 1: the ICCID is not"),
        (format!("Old ICCID,New ICCID\n{A},{C}\n"), "several columns could be the ICCID"),
        (format!("ICCID\n{A}\n{B},{C}\n"), "row 3: it holds several"),
        (format!("{A},{B},{C}\n{A},{B},{C}\n"), "row 1: it holds several"),
    ] {
        assert_refused(text, expected);
    }
}

#[test]
fn json_gives_each_item() {
    assert_all_give_a_and_b(&[
        format!("[\"{A}\", \"{B}\"]"),
        format!("[\n  {A},\n  \"{B}\"\n]\n"),
        format!("[{{\"iccid\": \"{A}\", \"tags\": [1]}}, {{\"a\": null, \"ICCID\": \"{B}\"}}]"),
        format!("{{\"iccid\": \"{A}\"}}\n{{\"iccid\": \"{B}\"}}\n"),
    ]);
    for (text, expected) in [
        (format!("[{B}]"), "row 1: a spreadsheet has rounded"),
        ("[8949012345678901000]".to_owned(), "row 1: a spreadsheet has rounded"),
        (format!("[\"{A}\", \"{KEY}\"]"), "row 2: the ICCID is not"),
        (format!("[{{\"iccid\": \"{A}\"}}, {{\"ki\": \"{KEY}\"}}]"), "row 2: the ICCID is not"),
        (format!("[\"{A}\", {KEY}]"), "item 2 is not JSON"),
        (format!("[\"{A}\", \"{B}\""), "has no end"),
        (format!("{{\"cards\": [\"{A}\", \"{B}\"]}}"), "give only their array"),
        (format!("[{{\"first\": \"{A}\", \"count\": 5}}]"), "this is a range"),
    ] {
        assert_refused(text, expected);
    }
}

#[test]
fn a_damaged_row_is_named_and_never_quoted() {
    for (text, expected) in [
        (format!("iccid\n{A}\n\n8.9E+18\n"), "row 4: a spreadsheet"),
        ("8,94901E+18\n8,94901E+18\n".to_owned(), "row 1: a spreadsheet"),
        (format!("iccid;x\n12345;1\n{A};2\n"), "row 2: the ICCID is not"),
        (format!("iccid,x\n{A},1\n,2\n"), "row 3: the ICCID is missing"),
        (format!("iccid\n#N/A\n{A}\n"), "row 2: the ICCID is not"),
        (format!("iccid\n{A}\n#N/A\n"), "row 3: the ICCID is not"),
        (format!("iccid\n{A}\nlost\n{B}\n"), "row 3: the ICCID is not"),
        (format!("x{A}\n{B}\n"), "row 1: the ICCID is not"),
        (format!("{A}:{KEY}\n"), "row 1: the ICCID is not"),
        (format!("iccid,ki\n{A},1\n{KEY},{B}\n"), "row 3: the ICCID is not"),
        (format!("{A}\n{B}\nICCID\n{C}\n"), "row 3: the ICCID is not"),
        (format!("iccid,size\n{A},\"5\n{B},6\n"), "row 2: a quotation mark"),
    ] {
        assert_refused(text, expected);
    }
}

#[test]
fn a_row_of_any_length_is_refused_before_it_is_cut_into_cells() {
    assert_refused(format!("{A}\n{}", ",".repeat(2 << 20)), "row 2: it is longer than 1 MiB");
    let line = format!("{}\"\n\"", ",".repeat(1000));
    assert_refused(line.repeat(2000), "row 1: a quotation mark");
    assert_eq!(iccids(format!("{A}{}{B}", "\n".repeat(2 << 20)), None).unwrap(), [A, B]);
}

/// A workbook with these sheets, each given as its rows of `<c>` elements.
fn workbook(sheets: &[&[String]], shared_string: &str) -> Vec<u8> {
    const TYPES: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let relation = |id: usize, kind: &str, target: &str| {
        format!("<Relationship Id='r{id}' Type='{TYPES}/{kind}' Target='{target}'/>")
    };
    let each = |text: &dyn Fn(usize) -> String| (0..sheets.len()).map(text).collect::<String>();
    let names = each(&|n| format!("<sheet name='s{n}' sheetId='{n}' r:id='r{n}'/>"));
    let places = each(&|n| relation(n, "worksheet", &format!("worksheets/{n}.xml")));
    let root = relation(0, "officeDocument", "xl/workbook.xml");
    let mut parts = vec![
        ("_rels/.rels".to_owned(), format!("<Relationships>{root}</Relationships>")),
        ("xl/workbook.xml".into(), format!("<workbook><sheets>{names}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{places}</Relationships>")),
        ("xl/sharedStrings.xml".into(), format!("<sst><si><t>{shared_string}</t></si></sst>")),
    ];
    for (n, rows) in sheets.iter().enumerate() {
        let rows: String = rows.iter().map(|cells| format!("<row>{cells}</row>")).collect();
        let xml = format!("<worksheet><sheetData>{rows}</sheetData></worksheet>");
        parts.push((format!("xl/worksheets/{n}.xml"), xml));
    }
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in parts {
        zip.start_file(name, SimpleFileOptions::default()).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn texts(cells: &[&str]) -> String {
    cells.iter().map(|text| format!("<c t='inlineStr'><is><t>{text}</t></is></c>")).collect()
}

const SHARED: &str = "<c t='s'><v>0</v></c>";

#[test]
fn a_workbook_gives_the_cards_of_its_one_sheet_that_has_any() {
    let cover = [texts(&["First ICCID", A]), texts(&["Last ICCID", B])];
    let cards = [texts(&["No.", "ICCID"]), format!("<c><v>1</v></c>{SHARED}"), texts(&["2", B])];
    assert_eq!(iccids(workbook(&[&cover, &cards], A), None).unwrap(), [A, B]);
    assert_refused(workbook(&[&cover], A), "sheet 1: row 1: this is a range");
    assert_refused(workbook(&[&cards, &cards], A), "sheet 1 holds cards too");
    let rounded = [texts(&["ICCID"]), format!("<c><v>{A}</v></c>")];
    assert_refused(workbook(&[&rounded], ""), "sheet 1: row 2: a spreadsheet has rounded");
    assert_refused(workbook(&[&[format!("<c t='b'><v>{KEY}</v></c>")]], ""), "damaged");
    assert_refused(&workbook(&[&cards], A)[..500], "damaged");
}

#[test]
fn a_small_workbook_cannot_take_much_memory() {
    let far_corner = ["<c r='XFD1048576' t='s'><v>0</v></c>".to_owned()];
    assert_eq!(iccids(workbook(&[&far_corner], A), None).unwrap(), [A]);
    assert_refused(workbook(&[&[SHARED.repeat(10_000)]], &"x".repeat(30_000)), "longer than 1 MiB");

    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    zip.start_file("0.xml", SimpleFileOptions::default()).unwrap();
    zip.write_all(&vec![b' '; 1 << 20]).unwrap();
    let mut part = zip.finish_into_readable().unwrap();
    let mut bomb = ZipWriter::new(Cursor::new(Vec::new()));
    for n in 0..300 {
        bomb.raw_copy_file_rename(part.by_index_raw(0).unwrap(), format!("{n}.xml")).unwrap();
    }
    assert_refused(bomb.finish().unwrap().into_inner(), "unpacks to more than 256 MiB");
}

#[test]
fn a_closed_note_may_have_an_iccid_on_a_line_of_its_own() {
    assert_all_give_a_and_b(&[format!("iccid,note\n{A},\"replaces\n{C}\"\n{B},new\n")]);
    assert_refused(format!("iccid,note\n{A},\"replaces\n{C}\n{B}\n"), "row 2: a quotation mark");
    assert_refused(format!("iccid,size\n{A},\"5\n{C},5\n{B},6\"\n"), "row 2: a quotation mark");
}
