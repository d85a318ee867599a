from gateway.position.events import Fix
from gateway.position.wild import WildFilter


def test_a_fix_far_from_where_reckoning_ends_gives_way_to_two_that_agree():
    judge = WildFilter().judge
    norths = [(0, False), (0, True), (200, False), (0, False), (0, False)]
    verdicts = [
        judge(Fix(lat=46 + north / 111_195, lon=7, speed_mps=0, estimated=reckoned), second)
        for second, (north, reckoned) in enumerate(norths)
    ]
    assert verdicts[1:] == ["good", "unconfirmed", "disputed", "leap"]
