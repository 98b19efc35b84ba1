//! A [`PackedDate`] is a header value such as `Sun, 06 Nov 1994 08:49:37 GMT` in eight bytes.
//!
//! Nearly every stored response has one or two. The date is not interpreted, so even an impossible one comes back
//! as it was written.

type DateText = [u8; 29];

const TEMPLATE: DateText = *b"Sun, 00 Jan 0000 00:00:00 GMT";
const WEEKDAYS: [[u8; 3]; 7] = [*b"Sun", *b"Mon", *b"Tue", *b"Wed", *b"Thu", *b"Fri", *b"Sat"];
const MONTHS: [[u8; 3]; 12] = [
    *b"Jan", *b"Feb", *b"Mar", *b"Apr", *b"May", *b"Jun", *b"Jul", *b"Aug", *b"Sep", *b"Oct", *b"Nov",
    *b"Dec",
];
/// Where each pair of digits starts: the day, the two halves of the year, the hour, the minute and the second.
const PAIR_OFFSETS: [usize; 6] = [5, 12, 14, 17, 20, 23];

/// The index of the weekday, that of the month, and the number that each pair of digits spells.
#[derive(Clone, Copy)]
pub struct PackedDate(pub [u8; 8]);

#[expect(
    clippy::indexing_slicing,
    reason = "each offset lies inside a `DateText`, and `new` made each index"
)]
impl PackedDate {
    /// `None` unless `text` would come back unchanged.
    pub fn new(text: &[u8]) -> Option<Self> {
        let text: &DateText = text.try_into().ok()?;
        let mut packed = [0; 8];
        packed[0] = WEEKDAYS.iter().position(|name| text[..3] == *name)? as u8;
        packed[1] = MONTHS.iter().position(|name| text[8..11] == *name)? as u8;
        for (number, at) in packed[2..].iter_mut().zip(PAIR_OFFSETS) {
            let tens = char::from(text[at]).to_digit(10)?;
            let ones = char::from(text[at + 1]).to_digit(10)?;
            *number = (tens * 10 + ones) as u8;
        }
        let date = Self(packed);
        (date.text() == *text).then_some(date)
    }

    pub fn text(self) -> DateText {
        let [weekday, month, numbers @ ..] = self.0;
        let mut text = TEMPLATE;
        text[..3].copy_from_slice(&WEEKDAYS[usize::from(weekday)]);
        text[8..11].copy_from_slice(&MONTHS[usize::from(month)]);
        for (number, at) in numbers.into_iter().zip(PAIR_OFFSETS) {
            text[at] = b'0' + number / 10;
            text[at + 1] = b'0' + number % 10;
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_with_any_byte_changed_comes_back_the_same_or_is_refused() {
        let mut packed = 0;
        for at in 0..TEMPLATE.len() {
            for byte in 0..=u8::MAX {
                let mut text = *b"Sat, 31 Dec 1994 08:49:37 GMT";
                text[at] = byte;
                if let Some(date) = PackedDate::new(&text) {
                    assert_eq!(date.text(), text);
                    packed += 1;
                }
            }
        }
        // Any digit in each of twelve places, and the unchanged text in the others.
        assert_eq!(packed, 12 * 10 + 17);
    }
}
