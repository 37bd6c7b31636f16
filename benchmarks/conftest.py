import machine


def pytest_configure():
    machine.keep_heap()


def pytest_report_header():
    return machine.describe()
