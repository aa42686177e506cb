//! A message's address and control data.

use std::mem::{size_of, zeroed};
use std::net::{Ipv4Addr, Ipv6Addr};

use libc::{
    c_int, cmsghdr, in_addr, in_pktinfo, in6_addr, in6_pktinfo, msghdr, sockaddr_in, sockaddr_in6,
};

use crate::engine::Path;

/// Room for a local address and a segment size, with their headers.
const CONTROL_LEN: usize = space::<in6_pktinfo>() + space::<c_int>();
const DATA_OFFSET: usize = aligned(size_of::<cmsghdr>());

const fn aligned(len: usize) -> usize {
    len.next_multiple_of(size_of::<usize>())
}

const fn space<T>() -> usize {
    DATA_OFFSET + aligned(size_of::<T>())
}

/// A C type of integers alone, which any bytes make a valid value of.
///
/// # Safety
///
/// The type must have no invalid bit pattern and no padding.
unsafe trait Plain: Copy {}

macro_rules! plain {
    ($($name:ty),*) => {$(
        // SAFETY: each is integers, or arrays of them, laid end to end.
        unsafe impl Plain for $name {}
    )*};
}

plain!(u16, c_int, cmsghdr, in_pktinfo, in6_pktinfo, sockaddr_in, sockaddr_in6);

#[inline]
fn get<T: Plain>(bytes: &[u8], at: usize) -> Option<T> {
    let bytes = bytes.get(at..at + size_of::<T>())?;
    // SAFETY: the slice is exactly as long as `T`, and `Plain` makes any bytes valid.
    Some(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

#[inline]
fn put<T: Plain>(bytes: &mut [u8], at: usize, value: T) -> usize {
    let bytes = &mut bytes[at..at + size_of::<T>()];
    // SAFETY: the slice is exactly as long as `T`, which has no padding to leave undefined.
    unsafe { bytes.as_mut_ptr().cast::<T>().write_unaligned(value) };
    size_of::<T>()
}

#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct Metadata {
    control: [u8; CONTROL_LEN],
    name: [u8; size_of::<sockaddr_in6>()],
}

impl Metadata {
    pub(super) fn new() -> Self {
        Self { control: [0; _], name: [0; _] }
    }

    /// Points `header` at this metadata, for the kernel to fill.
    #[inline]
    pub(super) fn offer(&mut self, header: &mut msghdr) {
        self.attach(header, self.name.len(), CONTROL_LEN);
    }

    /// Reads what the kernel filled in: the path, and the segment size if the read was coalesced.
    #[inline]
    pub(super) fn read(&self, header: &msghdr, socket: u16) -> (Path, Option<usize>) {
        let mut from = Path {
            ip: Ipv6Addr::UNSPECIFIED,
            local: Ipv6Addr::UNSPECIFIED,
            scope: 0,
            port: 0,
            socket,
        };
        if let Some(name) = get::<sockaddr_in>(&self.name, 0)
            .filter(|name| c_int::from(name.sin_family) == libc::AF_INET)
        {
            (from.ip, from.port) = (mapped(name.sin_addr), u16::from_be(name.sin_port));
        } else if let Some(name) = get::<sockaddr_in6>(&self.name, 0) {
            (from.ip, from.port) = (name.sin6_addr.s6_addr.into(), u16::from_be(name.sin6_port));
            from.scope = name.sin6_scope_id;
        }

        let control = &self.control[..CONTROL_LEN.min(header.msg_controllen as _)];
        let (mut at, mut segment) = (0, None);
        while let Some(item) = get::<cmsghdr>(control, at) {
            let data = at + DATA_OFFSET;
            match (item.cmsg_level, item.cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    segment = get::<c_int>(control, data)
                        .filter(|&size| size > 0)
                        .map(|size| size as usize);
                }
                (libc::SOL_IP, libc::IP_PKTINFO) => {
                    from.local = get::<in_pktinfo>(control, data)
                        .map_or(from.local, |info| mapped(info.ipi_addr));
                }
                (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                    from.local = get::<in6_pktinfo>(control, data)
                        .map_or(from.local, |info| info.ipi6_addr.s6_addr.into());
                }
                _ => {}
            }
            at += aligned(DATA_OFFSET.max(item.cmsg_len as _));
        }
        (from, segment)
    }

    /// Writes the destination, the source address and the segment size, and points `header` here.
    #[inline]
    pub(super) fn address(
        &mut self,
        header: &mut msghdr,
        to: &Path,
        ipv6: bool,
        segment: Option<u16>,
    ) {
        let name_len = if ipv6 {
            let name = sockaddr_in6 {
                sin6_family: libc::AF_INET6 as _,
                sin6_port: to.port.to_be(),
                sin6_flowinfo: 0,
                sin6_addr: in6_addr { s6_addr: to.ip.octets() },
                sin6_scope_id: to.scope,
            };
            put(&mut self.name, 0, name)
        } else {
            let name = sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port: to.port.to_be(),
                sin_addr: unmapped(to.ip),
                sin_zero: [0; 8],
            };
            put(&mut self.name, 0, name)
        };
        let mut at = match (to.local.is_unspecified(), ipv6) {
            (true, _) => 0,
            (false, true) => {
                let info = in6_pktinfo {
                    ipi6_addr: in6_addr { s6_addr: to.local.octets() },
                    ipi6_ifindex: 0,
                };
                self.append(0, libc::SOL_IPV6, libc::IPV6_PKTINFO, info)
            }
            (false, false) => {
                let info = in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: unmapped(to.local),
                    ipi_addr: in_addr { s_addr: 0 },
                };
                self.append(0, libc::SOL_IP, libc::IP_PKTINFO, info)
            }
        };
        if let Some(segment) = segment {
            at = self.append(at, libc::SOL_UDP, libc::UDP_SEGMENT, segment);
        }
        self.attach(header, name_len, at);
    }

    #[inline]
    fn append<T: Plain>(&mut self, at: usize, level: c_int, kind: c_int, value: T) -> usize {
        // SAFETY: `Plain` holds for it. Some C libraries give it private fields, hence no literal.
        let mut item: cmsghdr = unsafe { zeroed() };
        (item.cmsg_level, item.cmsg_type) = (level, kind);
        item.cmsg_len = (DATA_OFFSET + size_of::<T>()) as _;
        put(&mut self.control, at, item);
        put(&mut self.control, at + DATA_OFFSET, value);
        at + space::<T>()
    }

    #[inline]
    fn attach(&mut self, header: &mut msghdr, name_len: usize, control_len: usize) {
        (header.msg_name, header.msg_namelen) = (self.name.as_mut_ptr().cast(), name_len as _);
        (header.msg_control, header.msg_controllen) =
            (self.control.as_mut_ptr().cast(), control_len as _);
    }
}

fn mapped(address: in_addr) -> Ipv6Addr {
    Ipv4Addr::from(address.s_addr.to_ne_bytes()).to_ipv6_mapped()
}

fn unmapped(ip: Ipv6Addr) -> in_addr {
    in_addr { s_addr: (ip.to_bits() as u32).to_be() }
}
