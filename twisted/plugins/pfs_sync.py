from twisted.application.service import ServiceMaker

pfs_sync = ServiceMaker("PFS sync", "pfs.sync.tap", "Keeps a local folder in sync.", "pfs-sync")
