from twisted.application.service import ServiceMaker

pfs_meta = ServiceMaker("PFS metadata server", "pfs.meta.tap", "A PFS metadata server.", "pfs-meta")
