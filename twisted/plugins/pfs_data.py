from twisted.application.service import ServiceMaker

pfs_data = ServiceMaker("PFS data server", "pfs.data.tap", "A PFS data server.", "pfs-data")
