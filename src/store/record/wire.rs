//! Little-endian numbers, strings with a 32-bit length, and a CRC-32 at the end.

#[derive(Default)]
pub struct Writer(Vec<u8>);

pub struct Reader<'a>(&'a [u8]);

macro_rules! numbers {
    ($($type:ident)*) => {
        impl Writer {
            $(pub fn $type(&mut self, number: $type) -> &mut Self {
                self.raw(&number.to_le_bytes())
            })*
        }

        impl Reader<'_> {
            $(pub fn $type(&mut self) -> Option<$type> {
                self.array().map($type::from_le_bytes)
            })*
        }
    };
}

numbers!(u8 u16 u32 u64);

impl Writer {
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.u32(bytes.len() as u32).raw(bytes)
    }

    pub fn list<T>(&mut self, items: impl IntoIterator<Item = T>, write: impl Fn(&mut Self, T) -> &mut Self) {
        let items: Vec<T> = items.into_iter().collect();
        self.u32(items.len() as u32);
        items.into_iter().fold(self, write);
    }

    pub fn seal(mut self) -> Vec<u8> {
        self.u32(crc32fast::hash(&self.0));
        self.0
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn unseal(sealed: &'a [u8]) -> Option<Self> {
        let (bytes, sum) = sealed.split_last_chunk()?;
        (crc32fast::hash(bytes).to_le_bytes() == *sum).then_some(Self(bytes))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.u32()? as usize;
        self.0.split_off(..length)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        std::str::from_utf8(self.bytes()?).ok()
    }

    pub fn list<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| read(self)).collect()
    }
}
